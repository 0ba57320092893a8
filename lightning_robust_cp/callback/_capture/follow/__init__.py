"""Tells what a path through the graph does to rows, to masks and to values."""

from .masks import blanked_on_the_way, counted_in_loss
from .recipe import Recipe, follow_recipe, recipe_for
from .rows import broadcasts_to, decision_dim, numbered, numbered_rows, replay, without_changes
from .scale import Scale, columns_in_words, output_path, output_scale, scale_along, target_scale
