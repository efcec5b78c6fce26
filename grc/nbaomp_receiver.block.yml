id: nbaomp_receiver
label: Receiver
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
-   id: method
    label: Method
    dtype: enum
    default: joint
    options: [joint, nba-omp, nf-omp, ff-omp, bspd, ls, mmse]
-   id: paths
    label: Paths
    dtype: raw
    default: 'None'
    hide: ${ 'part' if paths is None else 'none' }
-   id: ranges
    label: Ranges (m)
    dtype: raw
    default: 'None'
-   id: tracking
    label: Tracking
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if method == 'joint' else 'all' }
-   id: drop_oldest
    label: When Behind
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [Wait, Drop oldest frames]
    hide: ${ 'none' if drop_oldest else 'part' }
-   id: calibration
    label: Calibration
    dtype: raw
    default: 'None'
    hide: part
-   id: memory
    label: Memory (bytes)
    dtype: real
    default: '1.5e9'
    hide: part
-   id: data
    label: Data Port
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex

outputs:
-   label: data
    domain: stream
    dtype: complex
    hide: ${ not data }
-   id: estimate
    domain: message
    optional: true
-   id: beam_split
    domain: message
    optional: true
-   id: status
    domain: message
    optional: true

asserts:
- ${ type(waveform).__name__ == 'Waveform' }
- ${ paths is None or paths >= 1 }
- ${ ranges is None or 0 < ranges[0] <= ranges[1] }
- ${ memory > 0 }
- ${ not data or waveform.link.data_symbols > 0 }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.receiver(${waveform}, method='${method}', paths=${paths}, ranges=${ranges}, tracking=${tracking if
        method == 'joint' else False}, calibration=${calibration}, memory=${memory}, data=${data},
        drop_oldest=${drop_oldest})

documentation: |-
    An OFDM Deframer, a Pilot Collector and an Estimator Sink in one, for one user.

    Input:
        Samples from a radio or an emulator. A frame that was clipped, or hit by a gain change or a burst, gives
        an estimate that names its fault and is not marked as converged.

    Output:
        estimate: a PDU of the M by N channel for each frame and user, with its paths as metadata. beam_split: a
        PDU of (paths, M, 2) offsets, in sine of angle and in metres. data: the data symbols as received.
        status: a small dict of the level, the lock, the offsets and the losses, for a Message Debug.

    Parameters:
        Waveform: the Waveform variable.
        Method: joint is the most accurate; nba-omp is the paper's; the rest are its rivals.
        Paths: how many to fit; None finds out.
        Ranges (m): (nearest, farthest) to search. None is from about an aperture to the far field; narrower is
            faster.
        Tracking: start from the last frame's paths and keep their identities (joint only).
        When Behind: a radio cannot wait, so behind one let the estimator drop the oldest frames. They are counted.
        Calibration: such as nbaomp.load_calibration("cal.npz"), or None.
        Memory (bytes): that the estimator may take.
        Data Port: Yes if the waveform's link has data symbols.

file_format: 1
