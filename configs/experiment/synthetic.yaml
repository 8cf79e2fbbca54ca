# @package _global_
# The paper's network on the paper's random problems: every default as it stands.
defaults:
  - override /model: paper
  - override /data: synthetic
