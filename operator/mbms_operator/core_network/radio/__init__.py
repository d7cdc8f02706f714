"""This package is the radio side of the lab's network: the MCEs with their base stations, and the handsets.

`network` runs the MCEs that the settings ask for. An MCE (Multi-cell/multicast Coordination Entity) consists of `mce`,
its interface to the MME in `mce_m3`, and its admission control in `admission`. Its packets pass through `air_interface`
and the lab's control API to a `handset`, which may run in another process.
"""
