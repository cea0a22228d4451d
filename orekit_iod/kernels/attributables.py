"""Attributables as rows of numbers, which is how every kernel takes them."""

# Where each number or vector starts. EAST and NORTH are the sky's axes across the line of sight. The two sigmas hold
# for either axis.
EPOCH = 0
STATION = 1
STATION_VELOCITY = 4
LINE = 7
LINE_RATE = 10
EAST = 13
NORTH = 16
ANGLE_SIGMA = 19
RATE_SIGMA = 20
