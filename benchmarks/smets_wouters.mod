// The log-linear model of Smets and Wouters (2007), "Shocks and frictions in US business cycles":
// 40 variables, 7 shocks and 7 observed series. Names that end in _f belong to the economy with
// flexible prices. The parameters are near the paper's posterior mode.

var y c i q k ks u rk l w pi r mc
    y_f c_f i_f q_f k_f ks_f u_f rk_f l_f w_f r_f
    a b g v m mu_p mu_w last_p last_w
    dy dc di dw hours inflation rate;
varexo e_a e_b e_g e_v e_m e_p e_w;

parameters delta markup_w g_share kimball alpha sigma_c habit sigma_l adjust psi fixed
    xi_p xi_w iota_p iota_w phi_pi phi_y phi_dy rho_r rho_a rho_b rho_g rho_v rho_m rho_p rho_w
    ma_p ma_w g_on_a trend mean_pi mean_l impatience;

delta = 0.025; markup_w = 1.5; g_share = 0.18; kimball = 10;
alpha = 0.19; sigma_c = 1.39; habit = 0.71; sigma_l = 1.92; adjust = 5.48; psi = 0.54; fixed = 1.61;
xi_p = 0.65; xi_w = 0.73; iota_p = 0.22; iota_w = 0.59;
phi_pi = 2.03; phi_y = 0.08; phi_dy = 0.22; rho_r = 0.81;
rho_a = 0.95; rho_b = 0.18; rho_g = 0.97; rho_v = 0.71; rho_m = 0.12; rho_p = 0.9; rho_w = 0.97;
ma_p = 0.74; ma_w = 0.88; g_on_a = 0.52;
trend = 0.43; mean_pi = 0.81; mean_l = -0.1; impatience = 0.16;

model(linear);
# gamma = 1 + trend/100;
# beta = gamma^(-sigma_c)/(1 + impatience/100);
# bg = beta*gamma;
# h = habit/gamma;
# rent = 1/beta - 1 + delta;
# wage = (alpha^alpha*(1 - alpha)^(1 - alpha)/(fixed*rent^alpha))^(1/(1 - alpha));
# k_y = fixed*((1 - alpha)/alpha*rent/wage)^(alpha - 1);
# i_k = 1 - (1 - delta)/gamma;
# i_y = i_k*gamma*k_y;
# c_y = 1 - g_share - i_y;
# c_l = (sigma_c - 1)*(1 - alpha)/alpha*rent*k_y/(markup_w*c_y*sigma_c*(1 + h));
# c_r = (1 - h)/(sigma_c*(1 + h));
# cost = gamma^2*adjust;
# slope_p = (1 - xi_p)*(1 - bg*xi_p)/(xi_p*((fixed - 1)*kimball + 1));
# slope_w = (1 - xi_w)*(1 - bg*xi_w)/(xi_w*((markup_w - 1)*kimball + 1));

y = c_y*c + i_y*i + rent*k_y*u + g;
c = (h*c(-1) + c(+1))/(1 + h) + c_l*(l - l(+1)) - c_r*(r - pi(+1)) + b;
i = (i(-1) + bg*i(+1) + q/cost)/(1 + bg) + v;
q = beta*(rent*rk(+1) + (1 - delta)*q(+1)) - (r - pi(+1)) + b/c_r;
y = fixed*(alpha*ks + (1 - alpha)*l + a);
ks = k(-1) + u;
u = (1 - psi)/psi*rk;
k = (1 - i_k)*k(-1) + i_k*(i + cost*v);
rk = w + l - ks;
mc = alpha*rk + (1 - alpha)*w - a;
pi = (iota_p*pi(-1) + bg*pi(+1) + slope_p*mc)/(1 + bg*iota_p) + mu_p;
w = (w(-1) + bg*(w(+1) + pi(+1)) - (1 + bg*iota_w)*pi + iota_w*pi(-1)
    + slope_w*(sigma_l*l + (c - h*c(-1))/(1 - h) - w))/(1 + bg) + mu_w;
r = rho_r*r(-1) + (1 - rho_r)*(phi_pi*pi + phi_y*(y - y_f))
    + phi_dy*(y - y_f - y(-1) + y_f(-1)) + m;

y_f = c_y*c_f + i_y*i_f + rent*k_y*u_f + g;
c_f = (h*c_f(-1) + c_f(+1))/(1 + h) + c_l*(l_f - l_f(+1)) - c_r*r_f + b;
i_f = (i_f(-1) + bg*i_f(+1) + q_f/cost)/(1 + bg) + v;
q_f = beta*(rent*rk_f(+1) + (1 - delta)*q_f(+1)) - r_f + b/c_r;
y_f = fixed*(alpha*ks_f + (1 - alpha)*l_f + a);
ks_f = k_f(-1) + u_f;
u_f = (1 - psi)/psi*rk_f;
k_f = (1 - i_k)*k_f(-1) + i_k*(i_f + cost*v);
rk_f = w_f + l_f - ks_f;
a = alpha*rk_f + (1 - alpha)*w_f;
w_f = sigma_l*l_f + (c_f - h*c_f(-1))/(1 - h);

a = rho_a*a(-1) + e_a;
b = rho_b*b(-1) + e_b;
g = rho_g*g(-1) + e_g + g_on_a*e_a;
v = rho_v*v(-1) + e_v;
m = rho_m*m(-1) + e_m;
mu_p = rho_p*mu_p(-1) + e_p - ma_p*last_p(-1);
mu_w = rho_w*mu_w(-1) + e_w - ma_w*last_w(-1);
last_p = e_p;
last_w = e_w;

dy = y - y(-1) + trend;
dc = c - c(-1) + trend;
di = i - i(-1) + trend;
dw = w - w(-1) + trend;
hours = l + mean_l;
inflation = pi + mean_pi;
rate = r + 100*((1 + mean_pi/100)/beta - 1);
end;

steady_state_model;
dy = trend;
dc = trend;
di = trend;
dw = trend;
hours = mean_l;
inflation = mean_pi;
rate = 100*((1 + mean_pi/100)*(1 + impatience/100)*(1 + trend/100)^sigma_c - 1);
end;

shocks;
var e_a; stderr 0.45;
var e_b; stderr 0.24;
var e_g; stderr 0.52;
var e_v; stderr 0.45;
var e_m; stderr 0.24;
var e_p; stderr 0.14;
var e_w; stderr 0.24;
end;

varobs dy dc di dw hours inflation rate;

estimated_params;
alpha, normal_pdf, 0.3, 0.05;
sigma_c, normal_pdf, 1.5, 0.37;
habit, beta_pdf, 0.7, 0.1;
sigma_l, normal_pdf, 2, 0.75;
adjust, normal_pdf, 4, 1.5;
psi, beta_pdf, 0.5, 0.15;
fixed, normal_pdf, 1.25, 0.12;
xi_p, beta_pdf, 0.5, 0.1;
xi_w, beta_pdf, 0.5, 0.1;
iota_p, beta_pdf, 0.5, 0.15;
iota_w, beta_pdf, 0.5, 0.15;
phi_pi, normal_pdf, 1.5, 0.25;
phi_y, normal_pdf, 0.12, 0.05;
phi_dy, normal_pdf, 0.12, 0.05;
rho_r, beta_pdf, 0.75, 0.1;
rho_a, beta_pdf, 0.5, 0.2;
rho_b, beta_pdf, 0.5, 0.2;
rho_g, beta_pdf, 0.5, 0.2;
rho_v, beta_pdf, 0.5, 0.2;
rho_m, beta_pdf, 0.5, 0.2;
rho_p, beta_pdf, 0.5, 0.2;
rho_w, beta_pdf, 0.5, 0.2;
ma_p, beta_pdf, 0.5, 0.2;
ma_w, beta_pdf, 0.5, 0.2;
g_on_a, normal_pdf, 0.5, 0.25;
trend, normal_pdf, 0.4, 0.1;
mean_pi, gamma_pdf, 0.62, 0.1;
mean_l, normal_pdf, 0, 2;
impatience, gamma_pdf, 0.25, 0.1;
stderr e_a, inv_gamma_pdf, 0.1, 2;
stderr e_b, inv_gamma_pdf, 0.1, 2;
stderr e_g, inv_gamma_pdf, 0.1, 2;
stderr e_v, inv_gamma_pdf, 0.1, 2;
stderr e_m, inv_gamma_pdf, 0.1, 2;
stderr e_p, inv_gamma_pdf, 0.1, 2;
stderr e_w, inv_gamma_pdf, 0.1, 2;
end;

estimated_params_init(use_calibration);
end;
