"""Chinese import competition and local wages, after Chetverikov, Larsen and Palmer.

Read in this order: study (all the estimation), data (the zones and their wages), workers (the census files), shares
(employment by sector), report (tables and figures).
"""
