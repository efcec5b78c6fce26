id: nbaomp_estimator_sink
label: Estimator Sink
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: link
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
-   id: users
    label: Users
    dtype: int
    default: '1'
    hide: part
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

inputs:
-   label: user
    domain: stream
    dtype: complex
    vlen: ${ getattr(link, 'pilots', 1) }
    multiplicity: ${ users }

outputs:
-   id: estimate
    domain: message
    optional: true
-   id: beam_split
    domain: message
    optional: true

asserts:
- ${ type(link).__name__ == 'Link' }
- ${ 1 <= users <= 256 }
- ${ paths is None or paths >= 1 }
- ${ ranges is None or 0 < ranges[0] <= ranges[1] }
- ${ memory > 0 }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.estimator_sink(${link}, users=${users}, method='${method}', paths=${paths}, ranges=${ranges},
        tracking=${tracking if method == 'joint' else False}, calibration=${calibration}, memory=${memory},
        drop_oldest=${drop_oldest})

documentation: |-
    Estimates each user's channel, paths and beam split from the pilots.

    Input:
        A stream a user: P pilots an item, M items a frame. Without tags, frames start at item 0.

    Output:
        estimate: a PDU of the M by N channel for each frame and user, with its paths as metadata. beam_split: a
        PDU of (paths, M, 2) offsets, in sine of angle and in metres.

    Parameters:
        Link: the Link variable.
        Method: joint is the most accurate; nba-omp is the paper's; the rest are its rivals.
        Paths: how many to fit; None finds out.
        Ranges (m): (nearest, farthest) to search. None is from about an aperture to the far field; narrower is
            faster.
        Tracking: start from the last frame's paths and keep their identities (joint only).
        Users: K.
        When Behind: a radio cannot wait, so behind one let the estimator drop the oldest frames. They are counted.
        Calibration: such as nbaomp.load_calibration("cal.npz"), or None.
        Memory (bytes): that the estimator may take.

file_format: 1
