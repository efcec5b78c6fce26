id: nbaomp_pilot_source
label: Pilot Source
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: link
-   id: frames
    label: Frames
    dtype: int
    default: '0'
-   id: data
    label: Data Port
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: data
    domain: stream
    dtype: complex
    hide: ${ not data }

outputs:
-   label: out
    domain: stream
    dtype: complex

asserts:
- ${ type(link).__name__ == 'Link' }
- ${ frames >= 0 }
- ${ data == (link.data_symbols > 0) }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.pilot_source(${link}, frames=${frames})

documentation: |-
    Sends frames of P pilot symbols, then the data symbols of the link, if it has any.

    Input:
        data: M items a data symbol, if the link has any.

    Output:
        One subcarrier an item, M items a symbol, tagged frame and frame_end.

    Parameters:
        Link: the Link variable.
        Frames: how many to send; 0 for no end.
        Data Port: Yes if the link has data symbols.

file_format: 1
