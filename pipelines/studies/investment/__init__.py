"""`skerry invest`: what to buy, judged by a year of replays and the money over its life."""
