"""Measurements of speed, memory and endurance: `./run bench [NAME...]`."""
