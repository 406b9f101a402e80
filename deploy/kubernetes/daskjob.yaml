# One fit on a cluster of its own, for the Dask operator. Change the image and the two paths.
# After a failure, delete and apply it again: the fit resumes, or says that it had finished.
# Set the operator's namespace in the network policy below.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dnmf
spec:
  job:
    spec:
      restartPolicy: Never
      securityContext: &user {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      volumes: &volumes
        - name: data
          persistentVolumeClaim: {claimName: dnmf-data}  # ReadWriteMany
      containers:
        - name: fit
          image: &image example.com/dnmf:0.3.0
          env:
            - {name: INPUT, value: /data/corpus.zarr}
            - {name: OUTPUT, value: /data/results}
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 300s}  # pods start slowly
          args: [dnmf, fit, $(INPUT), -r, "120", -o, $(OUTPUT)/model,
                 --checkpoint, $(OUTPUT)/checkpoint]
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
          resources:
            limits: {cpu: "2", memory: 4Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4",
                     --memory-limit, 8GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              volumeMounts: *mounts
              resources:
                limits: {cpu: "4", memory: 8Gi}
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              env:
                - name: POD_IP
                  valueFrom: {fieldRef: {fieldPath: status.podIP}}
                # To scale down, the operator calls this API on the dashboard's port.
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: '["distributed.http.scheduler.api", "distributed.http.health"]'
              args: [dask, scheduler, --host, $(POD_IP), --port, "8786",
                     --no-dashboard, --dashboard-address, "$(POD_IP):8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              resources:
                limits: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: dnmf, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
---
# A scheduler runs any code that it is sent, so only this job's pods and the operator may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dnmf
spec:
  podSelector: &own
    matchLabels: {dask.org/cluster-name: dnmf}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *own
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - {port: 8787, protocol: TCP}
        - {port: 8786, protocol: TCP}  # which it falls back on
