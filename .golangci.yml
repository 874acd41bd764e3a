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
    # The layers, top to bottom. Each rule lists what a layer may import of the
    # project, subpackages included unless the name ends in $. A new package
    # needs a place here before any layer may import it. Tests are exempt.
    depguard:
      rules:
        sim:
          list-mode: lax
          files: ["!$test", "${base-path}/sim/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/sim, p2pfs/internal/node, p2pfs/internal/vfs, p2pfs/consistency, p2pfs/inode, p2pfs/dht,
            p2pfs/internal/net/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress,
            p2pfs/internal/errs, p2pfs/internal/lru, p2pfs/internal/store, p2pfs/internal/syncutil,
            p2pfs/internal/units, p2pfs/internal/wire]
        daemon:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/daemon/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/daemon, p2pfs/internal/mount, p2pfs/internal/pathfs, p2pfs/internal/node, p2pfs/internal/vfs, p2pfs/dht$,
            p2pfs/internal/net, p2pfs/internal/member, p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress,
            p2pfs/internal/errs, p2pfs/internal/lru, p2pfs/internal/store, p2pfs/internal/syncutil,
            p2pfs/internal/units, p2pfs/internal/wire]
        # The adapters only translate, so they see nothing below vfs.
        mount:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/mount/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/mount, p2pfs/internal/vfs, p2pfs/internal/bufpool, p2pfs/internal/compress, p2pfs/internal/errs,
            p2pfs/internal/lru, p2pfs/internal/store, p2pfs/internal/syncutil, p2pfs/internal/units,
            p2pfs/internal/wire]
        treecopy:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/treecopy/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/pathfs, p2pfs/internal/mount/names, p2pfs/internal/bufpool, p2pfs/internal/errs, p2pfs/internal/syncutil]
        pathfs:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/pathfs/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/pathfs, p2pfs/internal/vfs, p2pfs/internal/bufpool, p2pfs/internal/errs, p2pfs/internal/lru,
            p2pfs/internal/syncutil, p2pfs/internal/units, p2pfs/internal/wire]
        node:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/node/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/node, p2pfs/internal/vfs, p2pfs/consistency, p2pfs/inode, p2pfs/dht,
            p2pfs/internal/net/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress,
            p2pfs/internal/errs, p2pfs/internal/lru, p2pfs/internal/store, p2pfs/internal/syncutil,
            p2pfs/internal/units, p2pfs/internal/wire]
        vfs:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/vfs/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/vfs, p2pfs/consistency, p2pfs/inode, p2pfs/dht, p2pfs/internal/member, p2pfs/block,
            p2pfs/internal/bufpool, p2pfs/internal/compress, p2pfs/internal/errs, p2pfs/internal/lru,
            p2pfs/internal/store, p2pfs/internal/syncutil, p2pfs/internal/units, p2pfs/internal/wire]
        consistency:
          list-mode: lax
          files: ["!$test", "${base-path}/consistency/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/consistency, p2pfs/inode, p2pfs/dht, p2pfs/internal/member, p2pfs/block, p2pfs/internal/bufpool,
            p2pfs/internal/compress, p2pfs/internal/errs, p2pfs/internal/lru, p2pfs/internal/store,
            p2pfs/internal/syncutil, p2pfs/internal/units, p2pfs/internal/wire]
        # Inodes are data, and do no I/O.
        inode:
          list-mode: lax
          files: ["!$test", "${base-path}/inode/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/inode, p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress, p2pfs/internal/errs,
            p2pfs/internal/wire]
        # The DHT never decrypts, so it knows no inodes.
        dht:
          list-mode: lax
          files: ["!$test", "${base-path}/dht/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/dht, p2pfs/internal/net/transport, p2pfs/internal/member, p2pfs/block, p2pfs/internal/bufpool,
            p2pfs/internal/compress, p2pfs/internal/errs, p2pfs/internal/lru, p2pfs/internal/store,
            p2pfs/internal/syncutil, p2pfs/internal/units, p2pfs/internal/wire]
        # The parts of the DHT: the serving side and what is below it know nothing of the asking side,
        # and that knows nothing of the background work.
        dht-serving:
          list-mode: lax
          files: ["!$test", "${base-path}/dht/internal/{local,rpc,peers,replica,raftlog}/**"]
          deny: [{pkg: p2pfs/dht/internal/, desc: imports point down the layers}]
          allow: [p2pfs/dht/internal/local, p2pfs/dht/internal/rpc, p2pfs/dht/internal/peers]
        dht-asking:
          list-mode: lax
          files: ["!$test", "${base-path}/dht/internal/{kad,quorum,survey,coopcache}/**"]
          deny: [{pkg: p2pfs/dht/internal/, desc: imports point down the layers}]
          allow: [p2pfs/dht/internal/local, p2pfs/dht/internal/rpc, p2pfs/dht/internal/peers, p2pfs/dht/internal/replica,
            p2pfs/dht/internal/kad, p2pfs/dht/internal/quorum]
        # These send no requests.
        dht-data:
          list-mode: lax
          files: ["!$test", "${base-path}/dht/placement/**", "${base-path}/dht/lease/**", "${base-path}/dht/blockstore/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/dht/placement, p2pfs/internal/member, p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress,
            p2pfs/internal/errs, p2pfs/internal/lru, p2pfs/internal/store, p2pfs/internal/syncutil,
            p2pfs/internal/units, p2pfs/internal/wire]
        net:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/net/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/net, p2pfs/internal/member, p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress,
            p2pfs/internal/errs, p2pfs/internal/lru, p2pfs/internal/store, p2pfs/internal/syncutil,
            p2pfs/internal/units, p2pfs/internal/wire]
        member:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/member/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress, p2pfs/internal/errs, p2pfs/internal/lru,
            p2pfs/internal/store, p2pfs/internal/syncutil, p2pfs/internal/units, p2pfs/internal/wire]
        block:
          list-mode: lax
          files: ["!$test", "${base-path}/block/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/block, p2pfs/internal/bufpool, p2pfs/internal/compress, p2pfs/internal/errs, p2pfs/internal/lru,
            p2pfs/internal/wire]
        leaves:
          list-mode: lax
          files: ["!$test", "${base-path}/internal/bufpool/**", "${base-path}/internal/compress/**",
            "${base-path}/internal/errs/**", "${base-path}/internal/lru/**",
            "${base-path}/internal/store/**", "${base-path}/internal/syncutil/**", "${base-path}/internal/units/**",
            "${base-path}/internal/wire/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/internal/bufpool, p2pfs/internal/compress, p2pfs/internal/errs, p2pfs/internal/lru,
            p2pfs/internal/store, p2pfs/internal/syncutil, p2pfs/internal/units, p2pfs/internal/wire]
        # The benchmark knows p2pfs only by its command line.
        bench:
          list-mode: lax
          files: ["!$test", "${base-path}/bench/**"]
          deny: [{pkg: p2pfs/, desc: imports point down the layers}]
          allow: [p2pfs/bench, p2pfs/sim/experiment/plot]
