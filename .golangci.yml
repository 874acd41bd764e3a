version: "2"

run:
  tests: true
  relative-path-mode: cfg
  allow-parallel-runners: true

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt]

linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - durationcheck
    - errorlint
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - revive
    - unconvert
  exclusions:
    presets: [std-error-handling]
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: exported
          arguments: [disable-stuttering-check]
        - name: package-comments
        - name: unreachable-code
        - name: waitgroup-by-value
    # The layers, top to bottom. Each rule lists the project's packages that
    # a layer may import. A new package needs a place here before
    # any layer may import it. Tests are exempt.
    depguard:
      rules:
        sim:
          list-mode: lax
          files: ["!$test", "${base-path}/sim/**", "${base-path}/internal/scene/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/sim, p2pfs/internal/scene, p2pfs/internal/dhttest,
            p2pfs/internal/daemon, p2pfs/internal/mount, p2pfs/internal/control,
            p2pfs/internal/home, p2pfs/internal/node, p2pfs/internal/gc, p2pfs/internal/check,
            p2pfs/internal/feed, p2pfs/internal/pin, p2pfs/internal/search, p2pfs/internal/vfs, p2pfs/consistency,
            p2pfs/internal/journal, p2pfs/inode, p2pfs/internal/tree, p2pfs/dht,
            p2pfs/internal/seed, p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease, p2pfs/internal/placement,
            p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare, p2pfs/internal/rounds, p2pfs/internal/tags]
        daemon:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/daemon/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/daemon, p2pfs/internal/mount, p2pfs/internal/control,
            p2pfs/internal/ui, p2pfs/internal/metrics,
            p2pfs/internal/home, p2pfs/internal/node, p2pfs/internal/gc, p2pfs/internal/check,
            p2pfs/internal/feed, p2pfs/internal/pin, p2pfs/internal/search, p2pfs/internal/vfs, p2pfs/consistency,
            p2pfs/internal/journal, p2pfs/inode, p2pfs/internal/tree, p2pfs/dht,
            p2pfs/internal/seed, p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease, p2pfs/internal/placement,
            p2pfs/internal/p2p, p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block,
            p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store,
            p2pfs/internal/units, p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare, p2pfs/internal/rounds, p2pfs/internal/tags]
        adapters:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/mount/**", "${base-path}/internal/control/**",
            "${base-path}/internal/ui/**", "${base-path}/internal/metrics/**",
            "${base-path}/internal/home/**", "${base-path}/internal/service/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/mount, p2pfs/internal/control, p2pfs/internal/home,
            p2pfs/internal/node, p2pfs/internal/gc, p2pfs/internal/check,
            p2pfs/internal/feed, p2pfs/internal/pin, p2pfs/internal/search, p2pfs/internal/vfs, p2pfs/consistency, p2pfs/internal/journal,
            p2pfs/inode, p2pfs/internal/tree, p2pfs/dht, p2pfs/internal/seed, p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease,
            p2pfs/internal/placement, p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block,
            p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store,
            p2pfs/internal/units, p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare, p2pfs/internal/rounds, p2pfs/internal/tags]
        node:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/node/**", "${base-path}/internal/gc/**",
            "${base-path}/internal/feed/**", "${base-path}/internal/pin/**", "${base-path}/internal/search/**",
            "${base-path}/internal/check/**", "${base-path}/internal/export/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/node, p2pfs/internal/gc, p2pfs/internal/check,
            p2pfs/internal/feed, p2pfs/internal/pin, p2pfs/internal/search, p2pfs/internal/vfs, p2pfs/consistency,
            p2pfs/internal/journal, p2pfs/inode, p2pfs/internal/tree, p2pfs/dht,
            p2pfs/internal/seed, p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease, p2pfs/internal/placement,
            p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare, p2pfs/internal/rounds, p2pfs/internal/tags]
        vfs:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/vfs/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/vfs, p2pfs/consistency, p2pfs/internal/journal, p2pfs/inode,
            p2pfs/internal/tree, p2pfs/dht, p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease,
            p2pfs/internal/placement, p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block,
            p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store,
            p2pfs/internal/units, p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare, p2pfs/internal/rounds, p2pfs/internal/tags]
        consistency:
          list-mode: lax
          files: ["!$test", "${base-path}/consistency/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/consistency, p2pfs/internal/journal, p2pfs/inode, p2pfs/internal/tree,
            p2pfs/dht, p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease, p2pfs/internal/placement,
            p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare, p2pfs/internal/rounds]
        journal:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/journal/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/journal, p2pfs/inode, p2pfs/internal/tree, p2pfs/dht,
            p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease, p2pfs/internal/placement,
            p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        inode:
          list-mode: lax
          files: ["!$test", "${base-path}/inode/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/inode, p2pfs/internal/tree, p2pfs/internal/member, p2pfs/block,
            p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        tree:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/tree/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/tree, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/units, p2pfs/internal/await,
            p2pfs/internal/lru, p2pfs/internal/spare]
        dht:
          list-mode: lax
          files: ["!$test", "${base-path}/dht/**", "${base-path}/internal/dhttest/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/dht, p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease, p2pfs/internal/placement,
            p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        dht-parts:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/shelf/**", "${base-path}/internal/agree/**",
            "${base-path}/internal/placement/**", "${base-path}/internal/lease/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/shelf, p2pfs/internal/agree, p2pfs/internal/lease, p2pfs/internal/placement,
            p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        seed:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/seed/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/block, p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/store,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        p2p:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/p2p/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/p2p, p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block,
            p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store,
            p2pfs/internal/units, p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        transport:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/transport/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs,
            p2pfs/internal/wire, p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        member:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/member/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/member, p2pfs/block, p2pfs/internal/errs, p2pfs/internal/wire,
            p2pfs/internal/squeeze, p2pfs/internal/store, p2pfs/internal/units,
            p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        block:
          list-mode: lax
          files: ["!$test", "${base-path}/block/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/block, p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/squeeze,
            p2pfs/internal/store, p2pfs/internal/units, p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        leaves:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/errs/**", "${base-path}/internal/wire/**",
            "${base-path}/internal/squeeze/**", "${base-path}/internal/store/**",
            "${base-path}/internal/units/**", "${base-path}/internal/await/**",
            "${base-path}/internal/lru/**", "${base-path}/internal/spare/**", "${base-path}/internal/rounds/**", "${base-path}/internal/tags/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/errs, p2pfs/internal/wire, p2pfs/internal/squeeze,
            p2pfs/internal/store, p2pfs/internal/units, p2pfs/internal/await, p2pfs/internal/lru, p2pfs/internal/spare]
        bench:
          list-mode: lax
          files: ["!$test", "${base-path}/bench/**"]
          deny: [{pkg: p2pfs/internal/p2p, desc: only daemon and cmd import p2p}]
