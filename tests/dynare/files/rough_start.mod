// A New Keynesian model in logs, with recursive utility, a trend in prices and a rough initval.
var c h w k q rk inv y mc infl reset x1 x2 disp r z v ev;
varexo e_z e_r;
parameters beta alpha delta theta eps phi kappa rho risk pibar chi;
beta = 0.99; alpha = 0.33; delta = 0.025; theta = 0.75; eps = 6; phi = 1.8; kappa = 2;
rho = 0.9; risk = -0.2; pibar = 1.005; chi = 8;
predetermined_variables k;

model;
# sdf = beta*exp(c - c(+1))*exp(risk*v(+1))/ev;
v = (1 - beta)*(c - chi*exp(2*h)/2) + beta/risk*log(ev);
ev = exp(risk*v(+1));
exp(w) = chi*exp(h + c);
1 = sdf*exp(r - infl(+1));
exp(q) = sdf*(exp(rk(+1)) + (1 - delta)*exp(q(+1)));
exp(q) = 1 + kappa*(exp(inv - k) - delta);
exp(k(+1)) = (1 - delta)*exp(k) + exp(inv);
exp(y + disp) = exp(z)*exp(k)^alpha*exp(h)^(1 - alpha);
exp(w) = (1 - alpha)*exp(mc + y + disp - h);
exp(rk) = alpha*exp(mc + y + disp - k);
exp(x1) = exp(mc + y) + theta*sdf*exp(eps*infl(+1) + x1(+1));
exp(x2) = exp(y) + theta*sdf*exp((eps - 1)*infl(+1) + x2(+1));
exp(reset) = eps/(eps - 1)*exp(x1 - x2);
1 = theta*exp((eps - 1)*infl) + (1 - theta)*exp((1 - eps)*reset);
exp(disp) = (1 - theta)*exp(-eps*reset) + theta*exp(eps*infl + disp(-1));
exp(r) = pibar/beta*(exp(infl)/pibar)^phi*exp(e_r);
exp(y) = exp(c) + exp(inv);
z = rho*z(-1) + e_z;
end;

initval;
ev = 1; k = 2; h = -1; rk = -3; inv = -2; x1 = 1; x2 = 1; r = 0.01;
end;
steady;

shocks; var e_z; stderr 0.01; var e_r; stderr 0.002; end;
stoch_simul(order=2, pruning);
