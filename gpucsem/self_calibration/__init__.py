"""One fit of E and H over all receivers and tows, and the corrections that follow from it.

The near field is mostly the direct field in seawater, so it measures geometry and sensors:

    datum = exp(gains + iω delays) · s · F(geometry, earth, water),

where F is the field of the wire over a layered earth, and s is the channel's direction.

- `unknowns` names what is fitted and what is believed beforehand; `passages` chooses the data.
- `model` predicts them, and `normal_equations` linearises that for a batch of receivers.
- `start` and `alone` fit each receiver by itself, which finds gross faults and the wiring.
- `together` eliminates each receiver's own unknowns, and solves for those that all share.
- `findings` turns the fit into estimates and flags, and `corrections` applies them.
"""
