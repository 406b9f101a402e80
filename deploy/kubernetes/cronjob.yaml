# A nightly job in one pod. Change the image, the two paths, the mode and the options.
#   update: INPUT holds the new rows alone, and last night's model learns from them.
#   refit:  INPUT holds all rows, and is fitted again from last night's model.
# The first night is a plain fit. A retry is safe: an update never counts a batch twice.
# An update with no rows leaves the model as it is, and exits 0.
# The log and the JSON of each update say which components appeared and which vanished.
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
                - {name: INPUT, value: /data/corpus.parquet}
                - {name: OUTPUT, value: /data/results}
                - {name: MODE, value: update}
                # The share of their weight that old rows lose each night. To follow news, try 0.2.
                - {name: FORGET, value: "0"}
                - {name: RANK, value: "120"}
                # `topics` is for raw text or word counts. For any other matrix, use `fit`.
                - {name: COMMAND, value: topics}
                # Its flags, such as --keep date,source. Updates remember them.
                - {name: OPTIONS, value: ""}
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
                          --forget "$FORGET" --json ;;
                      *) echo "MODE is update or refit, not $MODE." >&2; exit 2 ;;
                  esac
                  exec dnmf "${COMMAND:-topics}" "$INPUT" -r "${RANK:-120}" -o "$model" \
                      --overwrite --json --init "$start" \
                      --checkpoint "$OUTPUT/checkpoints/$NIGHT" ${OPTIONS:-}
              volumeMounts:
                - {name: data, mountPath: /data}
              resources:
                limits: {cpu: "8", memory: 16Gi}
