// A real business cycle model, written as research files usually are.

@#define slow_shock = 0

var y $y$ (long_name='Output; real')
    c $c$ (long_name='Consumption')
    k, h, a;
varexo e $\varepsilon$ u;
parameters alpha beta delta rho psi r_annual;

predetermined_variables k;

alpha = 0.36;
r_annual = 0.04;
beta = 1/(1 + r_annual/4);   % derived from r_annual
delta = 0.025;
rho = 0.95;
size_of_e = 0.007;

model;
    # rental = alpha*y(+1)/k(+1);
    [name='Euler equation']
    1/c = beta/c(+1)*(rental + 1 - delta);
    [name='Labour supply']
    psi*c/(1 - h) = (1 - alpha)*y/h;
    y = exp(a)*k^alpha*h^(1 - alpha);
    k(+1) = (1 - delta)*k + y - c - u*STEADY_STATE(y);
    @#if slow_shock
    a = rho*a(-2) + e;
    @#else
    a = rho*a(-1) + e;
    @#endif
end;

steady_state_model;
    h = 1/3;
    ratio = (alpha/(1/beta - 1 + delta))^(1/(1 - alpha));  /* capital per hour */
    k = ratio*h;
    y = ratio^alpha*h;
    c = y - delta*k;
    psi = (1 - alpha)*y/h*(1 - h)/c;
    a = 0;
end;

shocks;
    var e; stderr size_of_e;
    var u = 0.01^2;
    corr e, u = 0.3;
end;

steady;
check;
stoch_simul(order=1, irf=8, hp_filter=1600, nograph) y c;

varobs y c;
estimated_params;
    rho, beta_pdf, 0.9, 0.05;
    stderr e, 0.01, 0.001, 0.1, inv_gamma_pdf, 0.01, inf;
    stderr c, 0.002, 0, 1;
end;
