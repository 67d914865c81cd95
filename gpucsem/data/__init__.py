"""The types that cross packages, and the rules that all of them share. No input or output.

- `gather`: one receiver's responses on one tow, and which of them may be used.
- `track`: the antenna at each source.
- `estimates`: what is known of a receiver, a tow and the water.
- `findings`: what a user must hear of the data.
- `labels`: which frequencies are the same, and what a typed frequency or id names.
- `descriptions`: the name and the unit of every stored variable.
"""
