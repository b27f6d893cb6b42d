positions:
  - {symbol: S1|S2|S3|S4|S5, type: himalayan, quantity: 1, expiry: 0.5}
