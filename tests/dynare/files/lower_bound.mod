// A fall in the natural rate takes the interest rate to its lower bound.
var x pi i; varexo natural; parameters beta kappa;
beta = 0.99; kappa = 0.1;
model;
x = x(+1) - (i - pi(+1) - natural);
pi = beta*pi(+1) + kappa*x;
[name='rule', mcp='i > 0']
i = 0.5*i(-1) + 0.5*(1 + 2*pi + 0.5*x);
end;
initval; natural = 1; i = 1; end;
steady;
shocks; var natural; periods 1:6; values -1; end;
perfect_foresight_setup(periods=40);
perfect_foresight_solver(lmmcp);
