positions:
  - {symbol: [S1|S6, S2|S7, S3|S8, S4|S9, S5|S10], type: exchange, quantity: -10, expiry: 0.1}
