"""Draw the first seconds of a recording's first channel, with that foot's strikes and toe offs.

python plot_contacts.py FILE OUT.png
"""

import sys

from matplotlib.figure import Figure

from streamgait import Block, detect, open_recording, to_frame

SHOWN_S = 10

block = Block.join(list(open_recording(sys.argv[1]).blocks()))
events = to_frame(detect(sys.argv[1]))
own = events[events["side"].map(lambda side: block.channels[0].startswith(str(side)))]

figure = Figure(figsize=(10, 3), layout="constrained")
axes = figure.subplots()
axes.plot(block.times_s - block.times_s[0], block.values[:, 0], color="grey")
for kind, colour in (("heel_strike", "tab:blue"), ("toe_off", "tab:orange")):
    axes.vlines(own["time_s"][own["type"] == kind], *axes.get_ylim(), colour, label=kind)
axes.set(xlim=(0, SHOWN_S), xlabel="s", ylabel=block.channels[0])
figure.legend(loc="outside upper right", ncols=2)
figure.savefig(sys.argv[2])
