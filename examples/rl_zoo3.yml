# PPO settings for rl_zoo3. SB3's default gamma of 0.99 would change the problem.
iclq/Box3-v0:
  policy: MlpPolicy
  n_timesteps: 200000
  n_envs: 32
  n_steps: 160
  batch_size: 1024
  n_epochs: 4
  learning_rate: lin_0.003
  gamma: 1.0
  gae_lambda: 0.8
  normalize: "dict(norm_obs=False, norm_reward=True, clip_reward=float('inf'))"
  policy_kwargs: "dict(log_std_init=-0.7, net_arch=[32, 32])"
