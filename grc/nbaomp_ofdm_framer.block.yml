id: nbaomp_ofdm_framer
label: OFDM Framer
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
-   id: burst
    label: Burst Tags
    dtype: enum
    default: 'none'
    options: ['none', sob-eob, length]
    option_labels: ['None', tx_sob/tx_eob, packet_len]
-   id: start_time
    label: Start Time (s)
    dtype: raw
    default: 'None'
    hide: ${ 'part' if start_time is None else 'none' }
-   id: start_delay
    label: Start Delay (s)
    dtype: raw
    default: 'None'
    hide: ${ 'part' if start_delay is None else 'none' }

inputs:
-   label: in
    domain: stream
    dtype: complex

outputs:
-   label: out
    domain: stream
    dtype: complex
-   id: beams
    domain: message
    optional: true

asserts:
- ${ type(waveform).__name__ == 'Waveform' }
- ${ start_time is None or start_time >= 0 }
- ${ start_delay is None or start_delay >= 0 }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.ofdm_framer(${waveform}, burst='${burst}', start_time=${start_time},
        start_delay=${start_delay})

documentation: |-
    Adds a preamble and references, and turns frames into time samples.

    Input:
        Frames from a Pilot Source.

    Output:
        out: time samples, tagged frame, frame_end and beam. beams: the beam schedule of each frame.

    Parameters:
        Waveform: the Waveform variable.
        Burst Tags: none; tx_sob and tx_eob for UHD; or packet_len for a UHD or Soapy sink that is given that
            name.
        Start Time (s): of the first frame on the radio's clock. It adds tx_time tags and times the beam
            messages. If it has passed, the frames begin a whole number of periods later.
        Start Delay (s): the same, but counted from the flowgraph's start by the clock of the USRP Sink behind
            this block. Half a second is enough.

file_format: 1
