# A nightly job in one pod. Change the image, the two paths and the mode.
#   update: INPUT holds the new rows alone, and last night's model learns from them.
#   refit:  INPUT holds all rows, and is fitted again from last night's model.
# The first night is a plain fit. A retry is safe: an update never counts a batch twice.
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
              image: example.com/dnmf:0.3.0
              env:
                - {name: INPUT, value: /data/corpus.zarr}
                - {name: OUTPUT, value: /data/results}
                - {name: MODE, value: update}
                - {name: FORGET, value: "0"}  # the share of their weight that old rows lose each night
                - name: NIGHT  # the same for each retry, and new each night
                  valueFrom: {fieldRef: {fieldPath: "metadata.labels['job-name']"}}
              command:
                - sh
                - -euc
                - |
                  mkdir -p "$OUTPUT/checkpoints"
                  find "$OUTPUT/checkpoints" -mindepth 1 -maxdepth 1 -name 'dnmf-nightly-*' \
                      ! -name "$NIGHT" -exec rm -r {} +
                  model="$OUTPUT/model" start=auto
                  # A save that died at its very end leaves the whole model in .dnmf-next.
                  if [ -e "$model/zarr.json" ] || [ -e "$model/.dnmf-next/zarr.json" ]; then
                      start="$model"
                  fi
                  case "${MODE:-refit}:$start" in
                      refit:* | update:auto) ;;
                      update:*) exec dnmf update "$model" "$INPUT" -o "$model" --overwrite \
                          --forget "$FORGET" ;;
                      *) echo "MODE is update or refit, not $MODE." >&2; exit 2 ;;
                  esac
                  exec dnmf fit "$INPUT" -r 120 -o "$model" --overwrite --init "$start" \
                      --checkpoint "$OUTPUT/checkpoints/$NIGHT"
              volumeMounts:
                - {name: data, mountPath: /data}
              resources:
                limits: {cpu: "8", memory: 16Gi}
