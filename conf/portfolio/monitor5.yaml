positions:
  - {symbol: S1..S2, type: call, quantity: 1, strike: 40, expiry: 1}
  - {symbol: S3, type: call, quantity: 1, strike: 45, expiry: 1}
  - {symbol: S4, type: put, quantity: 1, strike: 80, expiry: 1}
  - {symbol: S5, type: put, quantity: 1, strike: 85, expiry: 1}
