"""The Gymnasium environments, and the one simulator behind them."""
