"""`WaveformFeatures` and `HSMMSegmenter`: regimes that differ in how a raw signal moves.

`_blocks` cuts the signal into short blocks, `_kernels` counts random patterns in each, and `_slow`
keeps the combinations of those counts that change slowly. `_grouping` finds the states among them.
"""
