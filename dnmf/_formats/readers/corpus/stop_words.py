"""English words that carry grammar and no topic."""

_WORDS = """
a an the this that these those each every either neither some any no all both few many much more
most less least other others another such same own several enough
i me my mine myself we us our ours ourselves you your yours yourself yourselves he him his himself
she her hers herself it its itself they them their theirs themselves one ones
who whom whose which what whatever whichever whoever when whenever where wherever why how
someone something anyone anything everyone everything nobody nothing none
am is are was were be been being have has had having do does did doing done
can cannot could may might must shall should will would ought
aren isn wasn weren hasn haven hadn doesn didn don couldn shouldn wouldn won ll ve re
about above across after against along among around as at before behind below beneath beside
besides between beyond by despite down during except for from in inside into like near of off on
onto out outside over per since than through throughout to toward towards under until up upon via
with within without
and but or nor so yet if unless because although though while whereas whether
not only also too very just even still already again ever never always often sometimes here there
then now once thus hence therefore however otherwise instead rather quite almost else etc perhaps
"""

ENGLISH = frozenset(_WORDS.split())
