positions:
  - {symbol: ALDER, type: lookback_put, quantity: -1000, expiry: 0.5, fixings: 6}
  - {symbol: ALDER, type: share, quantity: 100}
