"""MQTT in both directions.

`source` subscribes to samples, and `sink` publishes events and checks that they arrive. Each of
them keeps its own connection to the broker, through `connection`.
"""
