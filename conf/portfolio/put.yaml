positions:
  - {symbol: S1, type: put, quantity: 1, strike: 95, expiry: 0.25}
