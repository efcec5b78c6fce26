id: nbaomp_pilot_beamformer
label: Pilot Beamformer
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: link
    label: Link or Waveform
    dtype: raw
    default: link
-   id: data_weights
    label: Data Weights
    dtype: raw
    default: 'None'
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ getattr(getattr(link, 'link', link), 'antennas', 1) }

asserts:
- ${ type(link).__name__ in ('Link', 'Waveform') }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.pilot_beamformer(${link}, data_weights=${data_weights})
    callbacks:
    - set_data_weights(${data_weights})

documentation: |-
    Applies one frequency-flat weight vector at a time, as phase shifters do.

    Input:
        Frames from a Pilot Source, or samples from an OFDM Framer.

    Output:
        N antenna signals an item.

    Parameters:
        Link or Waveform: the Link behind a Pilot Source, the Waveform behind an OFDM Framer.
        Data Weights: N weights for the data symbols; None is beam 0, or the reference beam.

file_format: 1
