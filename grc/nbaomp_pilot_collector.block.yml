id: nbaomp_pilot_collector
label: Pilot Collector
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: link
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
-   label: pilots
    domain: stream
    dtype: complex
    vlen: ${ getattr(link, 'pilots', 1) }
-   label: data
    domain: stream
    dtype: complex
    optional: true
    hide: ${ not data }

asserts:
- ${ type(link).__name__ == 'Link' }
- ${ not data or link.data_symbols > 0 }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.pilot_collector(${link})

documentation: |-
    Gathers one user's frames and divides out the pilot symbols.

    Input:
        Received frames, M items a symbol.

    Output:
        pilots: one subcarrier's P pilots an item, M items a frame. data: the data symbols as received.

    Parameters:
        Link: the Link variable.
        Data Port: Yes if the link has data symbols.

file_format: 1
