"""The file that keeps a solution: named arrays, and the model and options behind them."""
