#!/bin/sh
# One night's retraining. Copy this and nightly.toml into a folder, and have exports arrive in its incoming/.
#
# Each export becomes a batch and moves to done/. One that can't be read stays, and doesn't hold up the others.
# If the new model is refused, tonight's batches leave the store and their files move to refused/.
# The exit status is that of the last command that failed. See docs/retraining.md.

cd "$(dirname "$0")" || exit 2
mkdir -p incoming done refused || exit 1
exec >>nightly.log 2>&1
echo "== $(date)"
status=0

# The first word of each line of `tonight` is a batch that no model has been trained on yet; the rest is its file.
for file in incoming/*; do
    [ -e "$file" ] || continue
    if result=$(ooc-ingest --config nightly.toml --json "$file"); then
        echo "$file: $result"
        batch=$(echo "$result" | sed -n 's/.*"batch": \([0-9][0-9]*\).*/\1/p')
        [ -z "$batch" ] || printf '%s %s\n' "$batch" "${file#incoming/}" >>tonight
        mv "$file" done/
    else
        status=$?
        [ "$status" -eq 1 ] || exit "$status" # not this file's fault: a wrong call, a second run or a signal
    fi
done

ooc-train --config nightly.toml
trained=$?
if [ "$trained" -eq 0 ]; then
    rm -f tonight
    touch trained
elif [ "$trained" -eq 3 ] && [ -e trained ] && [ -e tonight ]; then
    # Before the first good model, a low score means too little data, and dropping it would never help.
    while read -r batch name; do
        ooc-ingest --config nightly.toml --drop-batch "$batch" </dev/null || exit
        [ ! -e "done/$name" ] || mv "done/$name" refused/
    done <tonight
    rm tonight
fi
[ "$trained" -eq 0 ] || status=$trained
echo "== exit status $status"
exit "$status"
