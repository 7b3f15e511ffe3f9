// A permanent tax cut, announced three periods ahead, with a temporary subsidy.

var c k;
varexo tax subsidy;
parameters alpha beta delta;
alpha = 0.3; beta = 0.95; delta = 0.1;

model;
c + k = k(-1)^alpha + (1 - delta)*k(-1) + subsidy(-2);
1/c = beta/c(+1)*((1 - tax(+1))*alpha*k^(alpha - 1) + 1 - delta);
end;

initval;
k = 2; c = 1; tax = 0.3;
end;
steady;

endval;
tax = 0.1;
end;
steady;

amounts = [0.02; 0.01];
shocks;
var tax; periods 1:3; values 0.3;
var subsidy; periods 1 2:3; values -0.01 (amounts);
end;

perfect_foresight_setup(periods=80);
perfect_foresight_solver;
