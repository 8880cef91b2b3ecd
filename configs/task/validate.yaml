# @package _global_
task: validate
