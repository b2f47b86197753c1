"""A simulated device for the other end of the cable: a walker, faults, encoders and transports."""
