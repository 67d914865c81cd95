"""One fit of E and H over all receivers and tows, and the corrections that follow from it.

The near field is mostly the direct field in seawater, so it measures geometry and sensors:

    datum = exp(gains + iω delays) · s · F(geometry, earth, water),

where F is the field of the wire over a layered earth, and s is the channel's direction.

- `unknowns` names what is fitted and what is believed beforehand; `passages` chooses the data.
- `model` predicts them, and `normal_equations` linearises that for a batch of receivers.
- `start` and `alone` fit each receiver by itself, which finds gross faults and the wiring.
- `together` eliminates each receiver's own unknowns, and solves for those that all share.
- `posterior` gives any sum of unknowns with its error, and `estimates` the ones that are stored.
- `verdicts` says which sensor is at fault, and `doubts` which data that puts in doubt.
- `corrections` applies the estimates, and `unapplied` says how wrong data are without them.
"""
