# The shares hedge today's delta of the two options. The barriers are watched only from the horizon.
positions:
  - {symbol: S1..S10, type: down_out_call, quantity: -10, strike: 100, barrier: 95, expiry: 0.1, watch_from: "${horizon}"}
  - {symbol: S1..S10, type: digital_put, quantity: -5, strike: 100, payout: 100, expiry: 0.1}
  - {symbol: S1..S10, type: share, quantity: -15.1832}
