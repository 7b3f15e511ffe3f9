// Sticky information with a unit root in prices, in the style of older linear files.
close all; clc
@#define lags = 4

VAR y p pi i d u mean_pi;
VAREXO e_d e_idle e_u e_i;
PARAMETERS share slope rho phi target unused;

weights = [2 1; 1 3]\[1; 1];
storage = zeros(5000, 40);
share = weights(1); slope = 0.1; rho = 0.8; phi = 1.5; target = 0;
M_.params(strcmp('slope', M_.param_names)) = 0.2;

Model(linear);
y = y(1) - (i - pi(+1)) + d + e_idle;
p = share*(p + slope*y
@#for j in 1:lags
    + (1 - share)^@{j}*EXPECTATION(-@{j})(p + slope*y)
@#endfor
    )/(1 - (1 - share)^@{lags + 1}) + u;
pi = p - p(-1);
mean_pi = (pi + pi(-1) + pi(-2) + pi(-3))/4;
i = phi*(mean_pi(+2) - target) + 0.5*y + e_i;
d = rho*d(-1) + e_d + 0.5*e_d(-4);
u = 0.5*u(-1) + e_u;
End;

shocks;
var e_d = 0.25;
var e_u; stderr 0.1;
var e_d, e_i = 0.02;
end;
M_.Sigma_e(4, 4) = 0.04;

resid
check;
stoch_simul (IRF=0, AR=100, noprint, nograph);
