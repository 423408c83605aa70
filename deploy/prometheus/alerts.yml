# No rule names a job, so they hold however the services are scraped. They expect one run.
groups:
  - name: dli
    rules:
      - alert: DliAgentDown
        expr: dli_agent_connected == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Agent {{ $labels.agent }} is not connected to the orchestrator.
          action: Read its log, then start it again. It resumes from its saved state.

      - alert: DliOrchestratorDown
        expr: absent(dli_agents_expected)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No orchestrator answers.
          action: Read its log. If the run has not ended, start it again with the same --out.

      # A run that is paced slowly rests between steps, so it is given longer.
      - alert: DliRoundsStalled
        expr: |
          (sum(increase(dli_round_duration_seconds_count[2m])) == 0 unless on () dli_step_period_seconds > 60)
          or
          (sum(dli_round_duration_seconds_count) == sum(dli_round_duration_seconds_count offset 2h)
            unless on () dli_step_period_seconds > 3600)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No agent is finishing rounds.
          action: Open the live page or run `dli status` to see which agent is awaited.

      - record: agent:dli_barrier_wait_seconds:mean2m
        expr: |
          sum by (agent) (rate(dli_barrier_wait_seconds_sum[2m]))
          / (sum by (agent) (rate(dli_barrier_wait_seconds_count[2m])) > 0)

      # The last to arrive waits least. Waits under 10 ms are within a busy scheduler's noise.
      - alert: DliStraggler
        expr: |
          agent:dli_barrier_wait_seconds:mean2m
          < on () group_left () (quantile(0.5, agent:dli_barrier_wait_seconds:mean2m) > 0.01) / 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The others keep waiting for agent {{ $labels.agent }}.
          action: Compare its compute time and its edges' round trips with the others', then give it more CPU or a better link.

      # The margins allow for rounding, once both numbers are tiny.
      - alert: DliErrorAboveBound
        expr: sqrt(sum without (agent) (dli_replica_error ^ 2)) > dli_replica_error_bound * 1.000001 + 1e-9
        labels: {severity: critical}
        annotations:
          summary: The replicas' error is above its certified bound.
          action: Do not rely on the certificate. Keep the run's folder and report this as a bug in dli.

      - alert: DliRunDegraded
        expr: dli_agents_absent + dli_edges_cut > 0
        labels: {severity: warning}
        annotations:
          summary: The run is in degraded mode, without some agents or edges.
          action: Restore them. Until then an absent agent's block is held at its last value.

      # These two are for `barrier: none`. The agents and the orchestrator both serve their metrics.
      - alert: DliDeadlinesMissed
        expr: max by (agent) (increase(dli_missed_deadlines_total[1m])) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Agent {{ $labels.agent }} keeps missing its deadlines.
          action: Give it more CPU, or lengthen control.period. With a plant, check that the plant keeps up.

      - alert: DliBlocksStale
        expr: max by (agent) (dli_block_age_seconds) > on () group_left () max(dli_stale_after_seconds)
        labels: {severity: warning}
        annotations:
          summary: Agent {{ $labels.agent }} is stepping on a stale block.
          action: Look for an agent that is down, or a link that is cut.

      # These three are for closed loops.
      - alert: DliLimitBroken
        expr: dli_applied_violation_max and on () increase(dli_violated_steps_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: What was applied has broken a shared limit, at worst by {{ $value }}.
          action: The live page says for how long. Give the problem a `fallback`, or see whether a limit has fallen.

      - alert: DliAgentInTrouble
        expr: dli_agent_troubled == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Agent {{ $labels.agent }} cannot solve, and is at its fallback.
          action: The live page has the cause, such as a bad reading or an infeasible model.

      - alert: DliDeviceDown
        expr: dli_device_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The device of agent {{ $labels.agent }} does not answer.
          action: Read the agent's log, and check the device and its cable. It is tried again each second.
