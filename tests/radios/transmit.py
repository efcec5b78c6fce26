"""Send bursts with their beams through gr-uhd's sink. Takes the arguments of the waveform and the blocks as JSON."""

import json
import logging
import sys

from gnuradio import blocks, gr, nbaomp, uhd

logging.basicConfig()
options = json.loads(sys.argv[1])
waveform = nbaomp.Waveform(nbaomp.Link(antennas=16, carrier=28e9, bandwidth=5e6), gap=20000, **options["waveform"])
graph, radio = gr.top_block(), uhd.usrp_sink("type=stand_in", uhd.stream_args("fc32", channels=[0]), "")
radio.set_samp_rate(waveform.sample_rate)
transmitter, gpio = (
    nbaomp.transmitter(waveform, burst="sob-eob", **options["transmitter"]),
    nbaomp.beam_gpio(**options["gpio"]),
)
graph.connect(transmitter, blocks.multiply_const_cc(0.5), radio)
graph.msg_connect(transmitter, "beams", gpio, "beams")
graph.msg_connect(gpio, "command", radio, "command")
graph.run()
