// Leads and lags beyond one, inside nonlinear terms.

var x ahead product news forecast_x change;
varexo e;
parameters rho;
rho = 0.8;

model;
x = rho*x(-1) + e;
ahead = exp(x(+3));
product = exp(x(+1))*exp(x(+2) + e(+2))*exp(x(-2));
news = e(-3);
forecast_x = EXPECTATION(-2)(exp(x));
change = diff(diff(x));
end;

initval;
ahead = 1; product = 1; forecast_x = 1;
end;

shocks;
var e; stderr 0.1;
end;

stoch_simul(order=2, irf=0, nograph);
