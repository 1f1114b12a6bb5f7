"""Choosing a projection, and checking one, from a sample of the user's data."""

from gpuproj.planning.auditing import Audit, audit
from gpuproj.planning.codes import CodePlan
from gpuproj.planning.planner import Plan, plan

__all__ = ["Audit", "CodePlan", "Plan", "audit", "plan"]
