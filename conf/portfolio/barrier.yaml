# The expiry is a month. As in the paper, the barriers are watched only from the horizon.
positions:
  - {symbol: S1, type: down_out_put, quantity: 1, strike: 101, barrier: 91, expiry: 21d, watch_from: "${horizon}"}
  - {symbol: S1, type: down_out_put, quantity: 1, strike: 110, barrier: 100, expiry: 21d, watch_from: "${horizon}"}
  - {symbol: S1, type: down_out_put, quantity: -1, strike: 114.5, barrier: 104.5, expiry: 21d, watch_from: "${horizon}"}
