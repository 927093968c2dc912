# fangate on every node, guarding the node's /srv, with one clamd Service for all of them.
# Build the Dockerfile, push it where your nodes can pull it, and put its name in `image` below.
apiVersion: v1
kind: Namespace
metadata:
  name: fangate
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata: { name: policy, namespace: fangate }
data:
  policy.yaml: |
    version: 1
    recheck: background
    watch:
      - path: /srv
        events: [open, exec, write]
    scanner:
      address: tcp://clamd.fangate.svc:3310
      # All nodes share the threads of the clamd replicas.
      workers: 4
---
apiVersion: apps/v1
kind: DaemonSet
metadata: { name: fangate, namespace: fangate }
spec:
  selector:
    matchLabels: { app: fangate }
  template:
    metadata:
      labels: { app: fangate }
    spec:
      # The kernel names only the openers that are in the daemon's PID namespace.
      hostPID: true
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      containers:
        - name: fangate
          image: fangate:0.1.0
          securityContext:
            readOnlyRootFilesystem: true
            seccompProfile: { type: RuntimeDefault }
            # The default profiles hide the node's processes and files.
            appArmorProfile: { type: Unconfined }
            seLinuxOptions: { type: spc_t }
            capabilities:
              drop: [ALL]
              add:
                - SYS_ADMIN
                - DAC_READ_SEARCH
                - LEASE
                - SYS_PTRACE
                - SYS_NICE
                # For quarantine and restore.
                - DAC_OVERRIDE
                - CHOWN
                - FOWNER
                - FSETID
                - SETFCAP
          # Every open on the node's /srv waits for the daemon. On a busy node the request is all
          # the CPU that it gets, and the gate's thread can need a whole core. A limit would stall
          # those opens even on an idle node.
          resources:
            requests: { cpu: 1, memory: 192Mi }
          readinessProbe:
            exec: { command: [fangate, status] }
            periodSeconds: 30
            timeoutSeconds: 10
          # Status 1 is degraded, which a restart would not mend.
          livenessProbe:
            exec: { command: [sh, -c, 'fangate status; test $? -le 1'] }
            periodSeconds: 30
            timeoutSeconds: 10
          volumeMounts:
            - { name: policy, mountPath: /etc/fangate, readOnly: true }
            - { name: run, mountPath: /run/fangate }
            - { name: state, mountPath: /var/lib/fangate }
            # rslave: filesystems that the node mounts later are covered too.
            - { name: watched, mountPath: /srv, mountPropagation: HostToContainer }
      volumes:
        - { name: policy, configMap: { name: policy } }
        - { name: run, emptyDir: { medium: Memory } }
        - { name: state, hostPath: { path: /var/lib/fangate, type: DirectoryOrCreate } }
        - { name: watched, hostPath: { path: /srv, type: Directory } }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: clamd, namespace: fangate }
spec:
  replicas: 2
  selector:
    matchLabels: { app: clamd }
  template:
    metadata:
      labels: { app: clamd }
    spec:
      automountServiceAccountToken: false
      containers:
        - name: clamd
          image: clamav/clamav:stable
          ports:
            - containerPort: 3310
          resources:
            requests: { cpu: 500m, memory: 3Gi }
          readinessProbe:
            tcpSocket: { port: 3310 }
---
apiVersion: v1
kind: Service
metadata: { name: clamd, namespace: fangate }
spec:
  selector: { app: clamd }
  ports:
    - port: 3310
---
# clamd has no authentication, and obeys SHUTDOWN from anyone who can connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: clamd, namespace: fangate }
spec:
  podSelector:
    matchLabels: { app: clamd }
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: fangate }
      ports:
        - port: 3310
