positions:
  - {symbol: S1..S100, type: call, quantity: -10, strike: 100, expiry: 0.1}
  - {symbol: S1..S100, type: put, quantity: -10, strike: 100, expiry: 0.1}
