from gpssm_torch.cli import main

raise SystemExit(main())
