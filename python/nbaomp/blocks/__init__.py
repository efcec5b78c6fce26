"""The GNU Radio blocks. They only stream: the mathematics is in `model`, `estimation` and `ofdm`."""
