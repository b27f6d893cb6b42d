positions:
  - {symbol: S1..S20, type: call, quantity: 1, strike: 100, expiry: 1}
  - {symbol: S1..S20, type: put, quantity: 1, strike: 100, expiry: 1}
  - {symbol: S21..S40, type: call, quantity: 1, strike: 80, expiry: 1}
  - {symbol: S21..S40, type: put, quantity: 1, strike: 80, expiry: 1}
  - {symbol: S41..S60, type: share, quantity: 1}
