# A nightly fit in one pod, from the last model. Change the image and the two paths.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dnmf-nightly
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 5
      podFailurePolicy:
        rules:
          - action: FailJob  # bad input: a retry would not help
            onExitCodes: {operator: In, values: [2]}
      template:
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: dnmf-data}
          containers:
            - name: fit
              image: example.com/dnmf:0.1.0
              env:
                - {name: INPUT, value: /data/corpus.zarr}
                - {name: OUTPUT, value: /data/results}
                - name: NIGHT  # the same for each retry, and new each night
                  valueFrom: {fieldRef: {fieldPath: "metadata.labels['job-name']"}}
              command:
                - sh
                - -euc
                - |
                  mkdir -p "$OUTPUT/checkpoints"
                  find "$OUTPUT/checkpoints" -mindepth 1 -maxdepth 1 -name 'dnmf-nightly-*' \
                      ! -name "$NIGHT" -exec rm -r {} +
                  start=auto
                  if [ -e "$OUTPUT/model/zarr.json" ]; then start="$OUTPUT/model"; fi
                  exec dnmf fit "$INPUT" -r 120 -o "$OUTPUT/model" --overwrite --init "$start" \
                      --checkpoint "$OUTPUT/checkpoints/$NIGHT"
              volumeMounts:
                - {name: data, mountPath: /data}
              resources:
                limits: {cpu: "8", memory: 16Gi}
