id: nbaomp_beam_gpio
label: Beam GPIO
category: '[NBA-OMP]'
flags: [python]

parameters:
-   id: bank
    label: Bank
    dtype: string
    default: FP0
-   id: first_pin
    label: First Pin
    dtype: int
    default: '0'
-   id: pins
    label: Pins
    dtype: int
    default: '4'
-   id: advance
    label: Advance (s)
    dtype: real
    default: '0'
    hide: part

inputs:
-   id: beams
    domain: message

outputs:
-   id: command
    domain: message
    optional: true

asserts:
- ${ first_pin >= 0 and pins >= 1 and first_pin + pins <= 32 }

templates:
    imports: from gnuradio import nbaomp
    make: >-
        nbaomp.beam_gpio(bank=${bank}, first_pin=${first_pin}, pins=${pins}, advance=${advance})

documentation: |-
    Makes timed UHD commands that put each beam's index on a USRP's GPIO pins. Not tried on a radio.

    Input:
        beams from an OFDM Framer or Transmitter that has a start time.

    Output:
        command: for a USRP block's command port.

    Parameters:
        Bank: UHD's name of the GPIO bank.
        First Pin: of the index's lowest bit.
        Pins: bits of the index.
        Advance (s): each switch comes this long before its symbol.

file_format: 1
