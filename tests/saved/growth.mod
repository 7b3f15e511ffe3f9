// Stochastic growth with an external habit.
var c k z; varexo e; parameters alpha beta delta rho habit;
alpha = 0.3; beta = 0.95; delta = 1 - beta + 0.05; rho = 0.8; habit = 0.05;
model;
1/(c - habit*c(-1)) = beta*(alpha*exp(z(+1))*k^(alpha - 1) + 1 - delta)/(c(+1) - habit*c);
c + k = exp(z)*k(-1)^alpha + (1 - delta)*k(-1);
z = rho*z(-1) + e;
end;
initval; c = 1; k = 2.5; end;
shocks; var e; stderr 0.01; end;
stoch_simul(order=1);
