id: nbaomp_ofdm_deframer
label: OFDM Deframer
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform

inputs:
-   label: in
    domain: stream
    dtype: complex

outputs:
-   label: out
    domain: stream
    dtype: complex

asserts:
- ${ type(waveform).__name__ == 'Waveform' }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.ofdm_deframer(${waveform})

documentation: |-
    Finds frames in unsynchronised samples, and removes DC, carrier offset and clock drift.

    Input:
        Samples, with or without a radio's rx_time tags.

    Output:
        Frames for a Pilot Collector, tagged frame_time, carrier_offset, clock_offset and, if known, rx_time.

    Parameters:
        Waveform: the Waveform variable.

file_format: 1
