# For `promtool test rules`. A check with no exp_alerts expects silence.
rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 30s

tests:
  - name: a quick restart passes, and a lasting loss is named
    interval: 30s
    input_series:
      - {series: 'dli_agent_connected{agent="quick"}', values: 1 0 1 1 1 1}
      - {series: 'dli_agent_connected{agent="gone"}', values: 1 1 1 0 0 0}
    alert_rule_test:
      - {eval_time: 30s, alertname: DliAgentDown}
      - eval_time: 2m
        alertname: DliAgentDown
        exp_alerts:
          - exp_labels: {severity: critical, agent: gone}
            exp_annotations:
              summary: Agent gone is not connected to the orchestrator.
              action: Read its log, then start it again. It resumes from its saved state.

  - name: the orchestrator stops answering
    interval: 30s
    input_series:
      - {series: dli_agents_expected, values: 4 4 stale}
    alert_rule_test:
      - {eval_time: 90s, alertname: DliOrchestratorDown}
      - eval_time: 2m
        alertname: DliOrchestratorDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No orchestrator answers.
              action: Read its log. If the run has not ended, start it again with the same --out.

  - name: a step that takes a minute is no stall, but three minutes of nothing are
    interval: 30s
    input_series:
      - {series: 'dli_round_duration_seconds_count{agent="a"}', values: 0 10 10 10 20 20x10}
      - {series: dli_step_period_seconds, values: 0x15}
    alert_rule_test:
      - {eval_time: 2m, alertname: DliRoundsStalled}
      - eval_time: 6m
        alertname: DliRoundsStalled
        exp_alerts: &stalled
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No agent is finishing rounds.
              action: Open the live page or run `dli status` to see which agent is awaited.

  - name: a run paced at a quarter of an hour may rest, but not for hours
    interval: 1m
    input_series:
      - {series: 'dli_round_duration_seconds_count{agent="a"}', values: 10x14 20x130}
      - {series: dli_step_period_seconds, values: 900x145}
    alert_rule_test:
      - {eval_time: 14m, alertname: DliRoundsStalled}
      - {eval_time: 29m, alertname: DliRoundsStalled}
      - {eval_time: 140m, alertname: DliRoundsStalled, exp_alerts: *stalled}

  - name: the straggler is the one that waits least, once the waits matter
    interval: 30s
    input_series:
      - {series: 'dli_barrier_wait_seconds_count{agent="a"}', values: 0+100x24}
      - {series: 'dli_barrier_wait_seconds_count{agent="b"}', values: 0+100x24}
      - {series: 'dli_barrier_wait_seconds_count{agent="slow"}', values: 0+100x24}
      # 2 ms per wait for five minutes, then 200 ms.
      - {series: 'dli_barrier_wait_seconds_sum{agent="a"}', values: 0+0.2x10 22+20x13}
      - {series: 'dli_barrier_wait_seconds_sum{agent="b"}', values: 0+0.2x10 22+20x13}
      - {series: 'dli_barrier_wait_seconds_sum{agent="slow"}', values: 0+0.01x24}
    alert_rule_test:
      - {eval_time: 5m, alertname: DliStraggler}
      - eval_time: 10m
        alertname: DliStraggler
        exp_alerts:
          - exp_labels: {severity: warning, agent: slow}
            exp_annotations:
              summary: The others keep waiting for agent slow.
              action: Compare its compute time and its edges' round trips with the others', then give it more CPU or a better link.

  - name: a distant orchestrator makes no one a straggler
    interval: 30s
    input_series:
      - {series: 'dli_barrier_wait_seconds_count{agent="a"}', values: 0+100x12}
      - {series: 'dli_barrier_wait_seconds_count{agent="b"}', values: 0+100x12}
      - {series: 'dli_barrier_wait_seconds_sum{agent="a"}', values: 0+20x12}
      - {series: 'dli_barrier_wait_seconds_sum{agent="b"}', values: 0+18x12}
    alert_rule_test:
      - {eval_time: 6m, alertname: DliStraggler}

  - name: the bound is on all replicas together, and may be met exactly
    interval: 30s
    input_series:
      - {series: 'dli_replica_error{agent="a", instance="o"}', values: 3 3}
      - {series: 'dli_replica_error{agent="b", instance="o"}', values: 4 4}
      - {series: 'dli_replica_error_bound{instance="o"}', values: 5 4.9}
    alert_rule_test:
      - {eval_time: 0s, alertname: DliErrorAboveBound}
      - eval_time: 30s
        alertname: DliErrorAboveBound
        exp_alerts:
          - exp_labels: {severity: critical, instance: o}
            exp_annotations:
              summary: The replicas' error is above its certified bound.
              action: Do not rely on the certificate. Keep the run's folder and report this as a bug in dli.

  - name: an absent agent and a cut edge each degrade the run
    interval: 30s
    input_series:
      - {series: dli_agents_absent, values: 0 1 0}
      - {series: dli_edges_cut, values: 0 0 1}
    alert_rule_test:
      - {eval_time: 0s, alertname: DliRunDegraded}
      - eval_time: 30s
        alertname: DliRunDegraded
        exp_alerts: &degraded
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The run is in degraded mode, without some agents or edges.
              action: Restore them. Until then an absent agent's block is held at its last value.
      - {eval_time: 1m, alertname: DliRunDegraded, exp_alerts: *degraded}

  - name: one missed deadline is no alert, and a run of them is
    interval: 30s
    input_series:
      - {series: 'dli_missed_deadlines_total{agent="a", instance="a"}', values: 0 1+0x11}
      - {series: 'dli_missed_deadlines_total{agent="b", instance="b"}', values: 0+0x4 3+3x7}
      - {series: 'dli_missed_deadlines_total{agent="b", instance="o"}', values: 0+0x4 3+3x7}
    alert_rule_test:
      - {eval_time: 3m, alertname: DliDeadlinesMissed}
      - eval_time: 6m
        alertname: DliDeadlinesMissed
        exp_alerts:
          - exp_labels: {severity: warning, agent: b}
            exp_annotations:
              summary: Agent b keeps missing its deadlines.
              action: Give it more CPU, or lengthen control.period. With a plant, check that the plant keeps up.

  - name: a block is stale once it is older than the timeout
    interval: 30s
    input_series:
      - {series: 'dli_block_age_seconds{agent="a"}', values: 0.1 30 60}
      - {series: 'dli_stale_after_seconds{instance="a"}', values: 30 30 30}
    alert_rule_test:
      - {eval_time: 30s, alertname: DliBlocksStale}
      - eval_time: 1m
        alertname: DliBlocksStale
        exp_alerts:
          - exp_labels: {severity: warning, agent: a}
            exp_annotations:
              summary: Agent a is stepping on a stale block.
              action: Look for an agent that is down, or a link that is cut.

  - name: a broken limit is an alert for five minutes
    interval: 1m
    input_series:
      - {series: dli_applied_violation_max, values: 0 0 2.5+0x10}
      - {series: dli_violated_steps_total, values: 0 0 3+0x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: DliLimitBroken}
      - eval_time: 3m
        alertname: DliLimitBroken
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: What was applied has broken a shared limit, at worst by 2.5.
              action: The live page says for how long. Give the problem a `fallback`, or see whether a limit has fallen.
      - {eval_time: 10m, alertname: DliLimitBroken}

  - name: trouble and a dead device are alerts once they last
    interval: 15s
    input_series:
      - {series: 'dli_agent_troubled{agent="a"}', values: 0 1 0 0 1+0x8}
      - {series: 'dli_device_up{agent="b"}', values: 1 0 1 1 0+0x8}
    alert_rule_test:
      - {eval_time: 1m, alertname: DliAgentInTrouble}
      - {eval_time: 1m, alertname: DliDeviceDown}
      - eval_time: 3m
        alertname: DliAgentInTrouble
        exp_alerts:
          - exp_labels: {severity: warning, agent: a}
            exp_annotations:
              summary: Agent a cannot solve, and is at its fallback.
              action: The live page has the cause, such as a bad reading or an infeasible model.
      - eval_time: 3m
        alertname: DliDeviceDown
        exp_alerts:
          - exp_labels: {severity: critical, agent: b}
            exp_annotations:
              summary: The device of agent b does not answer.
              action: Read the agent's log, and check the device and its cable. It is tried again each second.
