"""Parts that every stage of the core uses: state storage, the time grid and the ledger.

The core shares these terms:

- A *slot* is the whole number of one step on the time grid. `NEVER` stands for no slot.
- A *row* is the index of one series in every state array. Its axis is written `[series]`.
- An *origin* is the slot of the newest value behind a forecast. Horizon index `h` is the target
  `h + 1` steps after it.
- A *clock* is a slot's position in local time, from which its seasonal phases are computed.
- *Standardised* values are `(value - centre) / scale`, with the centre and scale of an origin.
"""
