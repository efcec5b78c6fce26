title: gr-nbaomp
brief: Emulates near-field wideband THz links and estimates their channels and beam split from a few pilots
tags:
  - terahertz
  - near field
  - channel estimation
  - beamforming
  - ofdm
author:
  - The gr-nbaomp maintainers
copyright_owner:
  - The gr-nbaomp maintainers
license: GPL-3.0-or-later
gr_supported_version:
  - '3.10'
dependencies:
  - gnuradio
  - scipy
  - threadpoolctl
  - tqdm
  - matplotlib
  - sigmf
description: |-
  Blocks for a very large linear array on a very wide band: pilot beamformer, channel emulators on subcarriers and
  on time samples, OFDM framing for real radios, NBA-OMP and a joint estimator near the Cramér-Rao bound, hybrid
  precoding, and a live display.
