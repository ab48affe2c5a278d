"""The night's planning: who caches which addresses under which array.

`planner.plan_layout` takes last night's `model.Layout` and the `inputs`, and returns tonight's:

- `cohorts` decides who is coded with whom, and gives each user a slot.
- `strategy` says how budgets are to be spent, as the replay in `simulation` has chosen.
- `ranking` orders the files by their requests, and decides what plain caching holds.
- `popularity` decides what is pinned, coded or left uncached, when several users ask at once.
- `zoning` follows those two for one cohort, as far as the moves pay; `fills` counts their bytes.
- `arrays` chooses the one or two arrays that a budget pays for.
- `update` decides which of last night's segments stay, and `carving` cuts the new ones.
- `repacking` chooses those that caches cut anew themselves, to be rid of dead bytes.
- With neighbours, `pools` makes each machine of a site a cohort, and `pooling` plans those as one
  cache of whole files: `bundles` says what stays together, `copies` how often, `packing` on which
  machines, and `holders` keeps their account.
- `folding` takes the place of all those for coded placement.

`coverage` is the view of some segments that delivery takes, and `sites` says what some users hold
between them. `loads` has the paper's formulas, for `cachefs plan`. Nothing here has a thread, a
clock or I/O.
"""
