# From S6 on, a call less a put less the share is a debt of the strike, which the cash repays: 1000 exp(-0.02).
positions:
  - {symbol: S1..S2, type: call, quantity: 1, strike: 40, expiry: 1}
  - {symbol: S3, type: call, quantity: 1, strike: 45, expiry: 1}
  - {symbol: S4, type: put, quantity: 1, strike: 80, expiry: 1}
  - {symbol: S5, type: put, quantity: 1, strike: 85, expiry: 1}
  - {symbol: S6..S15, type: call, quantity: 1, strike: 40, expiry: 1}
  - {symbol: S6..S15, type: put, quantity: -1, strike: 40, expiry: 1}
  - {symbol: S16..S25, type: call, quantity: 1, strike: 60, expiry: 1}
  - {symbol: S16..S25, type: put, quantity: -1, strike: 60, expiry: 1}
  - {symbol: S6..S25, type: share, quantity: -1}
  - {symbol: cash, type: cash, quantity: 980.1986733}
